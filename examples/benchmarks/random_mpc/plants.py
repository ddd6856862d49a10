"""Families of physical plants, in SI units unless a comment says otherwise."""

from typing import NamedTuple


class Family(NamedTuple):
    #: A range to draw from, or a formula in the parameters before it.
    params: dict
    #: Each state's rate, its value at the set point, and its largest deviation at the start.
    states: dict
    #: Each input's value at the set point, and the deviation that a usual actuator can give.
    inputs: dict
    #: The positions, which may start many times farther away.
    travelling: tuple = ()
    #: The states for which the equations hold only above zero.
    positive: tuple = ()


MECHANICAL = {
    "stage": Family(
        {"m": (0.5, 50), "c": (0.01, 5), "x0": (0.1, 2)},
        {"x": ("v", "x0", 0.2), "v": ("(F - c*v)/m", 0, 0.5)},
        {"F": (0, "2*m")},
        travelling=("x",),
    ),
    "flexible shaft": Family(
        {"J1": (0.01, 0.1), "J2": (0.01, 0.3), "k": (5, 100), "c": (0.002, 0.05), "a0": (1, 6)},
        {
            "load": ("w2", "a0", 0.5),
            "twist": ("w1 - w2", 0, "1/k"),
            "w1": ("(T - k*twist - c*(w1 - w2))/J1", 0, 2),
            "w2": ("(k*twist + c*(w1 - w2))/J2", 0, 2),
        },
        {"T": (0, 2)},
        travelling=("load",),
    ),
    "pendulum": Family(
        {"m": (0.2, 5), "l": (0.2, 2), "c": (0.01, 0.5), "a0": (0.3, 3.1)},
        {"a": ("w", "a0", 2), "w": ("T/(m*l**2) - 9.81*sin(a)/l - c*w", 0, "3/sqrt(l)")},
        {"T": ("9.81*m*l*sin(a0)", "10*m*l")},
    ),
    "crane": Family(
        {"M": (200, 2000), "m": (100, 2000), "l": (2, 15), "x0": (5, 30)},
        {
            "x": ("v", "x0", 2),
            "a": ("w", 0, 0.3),
            "v": ("(F + m*sin(a)*(l*w**2 + 9.81*cos(a)))/(M + m*sin(a)**2)", 0, 1),
            "w": (
                "-(F*cos(a) + sin(a)*(m*l*w**2*cos(a) + 9.81*(M + m)))/(l*(M + m*sin(a)**2))",
                0,
                0.2,
            ),
        },
        {"F": (0, "M + m")},
        travelling=("x",),
    ),
    # Two links in a level plane, with their angles measured from a fixed direction.
    "arm": Family(
        {"J1": (1, 4), "J2": (0.2, 1), "r": (0.2, 0.7), "h": "r*sqrt(J1*J2)", "b0": (0.8, 2.5)},
        {
            "a": ("p", 0.5, 1.5),
            "b": ("q", "b0", 1.5),
            "p": (
                "(J2*(T1 - T2 - h*sin(a - b)*q**2) - h*cos(a - b)*(T2 + h*sin(a - b)*p**2))"
                "/(J1*J2 - h**2*cos(a - b)**2)",
                0,
                1,
            ),
            "q": (
                "(J1*(T2 + h*sin(a - b)*p**2) - h*cos(a - b)*(T1 - T2 - h*sin(a - b)*q**2))"
                "/(J1*J2 - h**2*cos(a - b)**2)",
                0,
                1,
            ),
        },
        {"T1": (0, "4*J1"), "T2": (0, "4*J2")},
    ),
    # It spins about its middle axis, which is unstable.
    "satellite": Family(
        {"J1": (60, 90), "J2": (95, 115), "J3": (120, 150), "spin": (0.05, 0.5)},
        {
            "p": ("((J2 - J3)*q*r + T1)/J1", 0, 0.3),
            "q": ("((J3 - J1)*r*p + T2)/J2", "spin", 0.3),
            "r": ("((J1 - J2)*p*q + T3)/J3", 0, 0.3),
        },
        {"T1": (0, 3), "T2": (0, 3), "T3": (0, 3)},
    ),
    "hovercraft": Family(
        {"m": (5, 100), "c": (0.1, 5), "x0": (10, 200), "y0": (10, 200)},
        {
            "x": ("vx", "x0", 3),
            "y": ("vy", "y0", 3),
            "vx": ("(Fx - c*vx*sqrt(1 + vx**2 + vy**2))/m", 0, 1),
            "vy": ("(Fy - c*vy*sqrt(1 + vx**2 + vy**2))/m", 0, 1),
        },
        {"Fx": (0, "m"), "Fy": (0, "m")},
        travelling=("x", "y"),
    ),
    "levitation": Family(
        {"g0": (0.005, 0.02), "i0": (0.5, 2), "L": (0.02, 0.2), "r": (2, 12)},
        {
            "gap": ("v", "g0", "0.4*g0"),
            "v": ("9.81*(1 - (i*g0/(i0*gap))**2)", 0, "sqrt(g0)/2"),
            "i": ("(V - r*i)/L", "i0", "0.3*i0"),
        },
        {"V": ("r*i0", "2*r*i0")},
        positive=("gap", "i"),
    ),
    "reaction wheel": Family(
        {"J": (0.005, 0.05), "Jw": (0.0005, 0.003), "mgl": (0.2, 2), "c": (1e-5, 1e-3)},
        {
            "a": ("w", 0, 0.5),
            "w": ("(mgl*sin(a) - T + c*wheel)/J", 0, 1),
            "wheel": ("(T - c*wheel)/Jw", 0, 100),
        },
        {"T": (0, "1.5*mgl")},
    ),
    # Norrbin's model, with a lag in the steering gear.
    "ship": Family(
        {"K": (0.05, 0.3), "T": (10, 60), "n": (50, 500), "lag": (1, 5), "h0": (0.5, 6)},
        {
            "heading": ("r", "h0", 0.2),
            "r": ("(K*rudder - r - n*r**3)/T", 0, 0.02),
            "rudder": ("(helm - rudder)/lag", 0, 0.2),
        },
        {"helm": (0, 0.6)},
        travelling=("heading",),
    ),
    # The Clohessy-Wiltshire equations.
    "rendezvous": Family(
        {"n": (0.0005, 0.0012), "m": (100, 5000), "y0": (20, 500)},
        {
            "x": ("vx", 0, 50),
            "y": ("vy", "y0", 50),
            "z": ("vz", 0, 50),
            "vx": ("3*n**2*x + 2*n*vy + Fx/m", 0, 0.2),
            "vy": ("-2*n*vx + Fy/m", 0, 0.2),
            "vz": ("-n**2*z + Fz/m", 0, 0.2),
        },
        {"Fx": (0, "m/500"), "Fy": (0, "m/500"), "Fz": (0, "m/500")},
        travelling=("y",),
    ),
    "hydraulic ram": Family(
        {"m": (50, 500), "A": (0.001, 0.004), "k": (2e11, 2e12), "leak": (1e-11, 1e-10)},
        {
            "x": ("v", 0.4, 0.01),
            "v": ("(A*p - 2000*v)/m - 9.81", 0, 0.1),
            "p": ("k*(flow - A*v - leak*p)", "9.81*m/A", 2e6),
        },
        {"flow": ("9.81*leak*m/A", "0.3*A")},
        travelling=("x",),
    ),
    # A single-track vehicle with linear tyres.
    "lane change": Family(
        {"m": (1000, 2500), "V": (8, 35), "Cf": (6e4, 1.2e5), "Cr": (6e4, 1.2e5)},
        {
            "y": ("V*sin(yaw) + vy*cos(yaw)", 5.25, 3.5),
            "yaw": ("r", 0, 0.1),
            "vy": ("(Cf*(steer - (vy + 1.2*r)/V) - Cr*(vy - 1.5*r)/V)/m - V*r", 0, 0.5),
            "r": ("(1.2*Cf*(steer - (vy + 1.2*r)/V) + 1.5*Cr*(vy - 1.5*r)/V)/(1.7*m)", 0, 0.2),
        },
        {"steer": (0, 0.1)},
    ),
    # The spring to the wall hardens.
    "three masses": Family(
        {"m": (0.5, 3), "k": (20, 200), "h": (100, 5000), "c": (0.05, 1), "x0": (0.02, 0.2)},
        {
            "x1": ("v1", "x0", 0.1),
            "x3": ("v3", "x0", 0.1),
            "x2": ("v2", "x0", 0.1),
            "v1": ("(F1 + k*(x2 - 2*x1) - h*x1**3 - c*v1)/m", 0, 0.5),
            "v2": ("(k*(x1 - 2*x2 + x3) - c*v2)/m", 0, 0.5),
            "v3": ("(F3 + k*(x2 - x3) - c*v3)/m", 0, 0.5),
        },
        {"F1": ("k*x0 + h*x0**3", "k/10"), "F3": (0, "k/10")},
    ),
}

PROCESS = {
    # The second tank is a cone.
    "draining tanks": Family(
        {"A": (0.5, 5), "c1": (0.01, 0.03), "c2": (0.01, 0.03), "h0": (0.5, 3)},
        {
            "h1": ("(feed - c1*sqrt(h1))/A", "h0*(c2/c1)**2", "0.7*h0*(c2/c1)**2"),
            "h2": ("(c1*sqrt(h1) - c2*sqrt(h2))/(0.2 + 0.5*h2**2)", "h0", "0.7*h0"),
        },
        {"feed": ("c2*sqrt(h0)", "c2*sqrt(h0)")},
        positive=("h1", "h2"),
    ),
    # A pump draws a fixed flow, so the level integrates.
    "mixing tank": Family(
        {"A": (0.5, 5), "q": (0.005, 0.05), "h0": (1, 3), "T0": (305, 335), "lag": (1, 30)},
        {
            "h": ("(hot + cold - q)/A", "h0", "0.7*h0"),
            "T": ("(hot*(350 - T) + cold*(290 - T))/(A*h)", "T0", 14),
            "sensor": ("(T - sensor)/lag", "T0", 10),
        },
        {"hot": ("q*(T0 - 290)/60", "q/2"), "cold": ("q*(350 - T0)/60", "q/2")},
        positive=("h",),
    ),
    # In hours and mol/l.
    "van de Vusse": Family(
        {"k1": (30, 70), "k2": (70, 140), "k3": (5, 15), "a0": (1.5, 5), "F0": "a0*(k1 + k3*a0)"},
        {
            "a": ("D*(10 - a) - k1*a - k3*a**2", "a0", "0.8*a0"),
            "b": ("k1*a - (k2 + D)*b", "k1*a0/(k2 + F0/(10 - a0))", 0.5),
        },
        {"D": ("F0/(10 - a0)", "F0/(10 - a0)")},
        positive=("a", "b"),
    ),
    # Two light heaters radiate to two heavy zones.
    "furnace": Family(
        {
            "C": (2e4, 2e5),
            "Ch": (200, 3000),
            "e": (1e-8, 5e-8),
            "loss": (5, 20),
            "k": (5, 50),
            "T0": (600, 1100),
            "P0": "loss*(T0 - 293)",
            "H0": "(T0**4 + P0/e)**0.25",
        },
        {
            "T1": ("(e*(H1**4 - T1**4) - loss*(T1 - 293) + k*(T2 - T1))/C", "T0", 250),
            "T2": ("(e*(H2**4 - T2**4) - loss*(T2 - 293) + k*(T1 - T2))/C", "T0", 250),
            "H1": ("(P1 - e*(H1**4 - T1**4))/Ch", "H0", 250),
            "H2": ("(P2 - e*(H2**4 - T2**4))/Ch", "H0", 250),
        },
        {"P1": ("P0", "P0"), "P2": ("P0", "P0")},
        positive=("T1", "T2", "H1", "H2"),
    ),
    # Greitzer's model of surge, without dimensions. It is unstable at low flows.
    "compressor": Family(
        {"B": (0.4, 1.5), "f0": (1.4, 2.4), "p0": "2.3 + 1.5*(f0 - 1) - 0.5*(f0 - 1)**3"},
        {
            "flow": ("B*(2.3 + 1.5*(flow - 1) - 0.5*(flow - 1)**3 - p)", "f0", 0.7),
            "p": ("(flow - valve*sqrt(p))/B", "p0", 0.8),
        },
        {"valve": ("f0/sqrt(p0)", 0.6)},
        positive=("p",),
    ),
    "heat exchanger": Family(
        {"mh": (20, 200), "mc": (20, 200), "k": (0.5, 5), "H0": (335, 350), "C0": (300, 325)},
        {
            "Th": ("(qh*(370 - Th) - k*(Th - Tc))/mh", "H0", 18),
            "Tc": ("(qc*(285 - Tc) + k*(Th - Tc))/mc", "C0", 14),
        },
        {"qh": ("k*(H0 - C0)/(370 - H0)", "k"), "qc": ("k*(H0 - C0)/(C0 - 285)", "k")},
    ),
    # Five trays with a linear equilibrium, between the flows of liquid and of gas.
    "absorber": Family(
        {"M": (20, 200), "L0": (1, 5), "s": (0.5, 2), "d": (0.01, 0.03)},
        {
            "x1": ("(-L*x1 + s*G*(x2 - x1))/M", "d", "0.8*d"),
            "x5": ("(L*(x4 - x5) + s*G*(6*d - x5))/M", "5*d", "2*d"),
            "x2": ("(L*(x1 - x2) + s*G*(x3 - x2))/M", "2*d", "d"),
            "x3": ("(L*(x2 - x3) + s*G*(x4 - x3))/M", "3*d", "2*d"),
            "x4": ("(L*(x3 - x4) + s*G*(x5 - x4))/M", "4*d", "2*d"),
        },
        {"L": ("L0", "0.7*L0"), "G": ("L0/s", "0.7*L0/s")},
        positive=("x1", "x2", "x3", "x4", "x5"),
    ),
}

ELECTRICAL = {
    "servo": Family(
        {"J": (1e-4, 2e-3), "K": (0.03, 0.2), "r": (0.5, 4), "L": (1e-4, 5e-3), "i0": (0.1, 1)},
        {
            "a": ("w", 10, 3),
            "w": ("K*(i - i0)/J", 0, 50),
            "i": ("(V - r*i - K*w)/L", "i0", "10/r"),
        },
        {"V": ("r*i0", 24)},
        travelling=("a",),
    ),
    "boost converter": Family(
        {"L": (1e-4, 2e-3), "C": (1e-4, 1e-3), "r": (5, 50), "v0": (18, 40)},
        {
            "v": ("((1 - duty)*i - v/r)/C", "v0", "0.4*v0"),
            "i": ("(12 - (1 - duty)*v)/L", "v0**2/(12*r)", "v0**2/(12*r)"),
        },
        {"duty": ("1 - 12/v0", 0.3)},
    ),
    # Its load draws constant power, which makes it unstable.
    "buck converter": Family(
        {"L": (1e-4, 1e-3), "C": (2e-4, 2e-3), "P": (20, 200), "v0": (18, 30)},
        {"v": ("(i - P/v)/C", "v0", "0.4*v0"), "i": ("(48*duty - v)/L", "P/v0", "P/v0")},
        {"duty": ("v0/48", 0.4)},
        positive=("v",),
    ),
    # An LC filter with a resistive load, in a frame that turns at 50 Hz.
    "inverter": Family(
        {"L": (1e-3, 5e-3), "C": (2e-5, 2e-4), "r": (10, 100), "w": "314"},
        {
            "vd": ("(id - vd/r)/C + w*vq", 325, 300),
            "vq": ("(iq - vq/r)/C - w*vd", 0, 100),
            "id": ("(ed - vd)/L + w*iq", "325/r", 20),
            "iq": ("(eq - vq)/L - w*id", "325*w*C", 20),
        },
        {"ed": ("325*(1 - w**2*L*C)", 100), "eq": ("325*w*L/r", 100)},
    ),
    # The flux-decay model on an infinite bus, per unit.
    "generator": Family(
        {"H": (3, 8), "D": (0.1, 1), "X": (0.5, 0.9), "T": (4, 8), "a0": (0.4, 1.1)},
        {
            "a": ("w", "a0", 0.8),
            "e": ("(field - e - (e - cos(a))/X)/T", 1.1, 0.2),
            "w": ("157*(power - e*sin(a)/X)/H - D*w", 0, 3),
        },
        {"power": ("1.1*sin(a0)/X", 0.3), "field": ("1.1 + (1.1 - cos(a0))/X", 3)},
    ),
    # A separately excited motor drives a fan.
    "wound motor": Family(
        {"J": (0.05, 0.5), "La": (0.005, 0.03), "Lf": (5, 40), "c": (5e-4, 2e-3), "w0": (60, 150)},
        {
            "w": ("(1.2*f*i - c*w**2)/J", "w0", "0.9*w0"),
            "f": ("(Vf - 150*f)/Lf", 1, 0.6),
            "i": ("(Va - 0.8*i - 1.2*f*w)/La", "c*w0**2/1.2", 20),
        },
        {"Va": ("1.2*w0 + c*w0**2/1.5", 100), "Vf": (150, 100)},
        positive=("w",),
    ),
}

FAMILIES = MECHANICAL | PROCESS | ELECTRICAL
