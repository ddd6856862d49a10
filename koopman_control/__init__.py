"""Exact Koopman models of polynomial plants, for python-control."""

import importlib as _importlib
import typing as _typing

from .errors import DesignError, EquationError, LiftingError
from .models.lift import lift
from .models.lpv import LPVSystem
from .models.model import BilinearModel, KoopmanModel
from .models.modes import Modes
from .systems.equilibria.find import find_equilibrium
from .systems.plant import PolynomialSystem
from .systems.polysys import polysys

# Designs, analysis, simulation and export load on first use, which keeps the import quick.
if _typing.TYPE_CHECKING:
    from .analysis.attraction.attraction import region_of_attraction
    from .analysis.attraction.proved_region import RegionOfAttraction
    from .analysis.constant_input.best_lti import LTIApproximation, best_lti
    from .analysis.family import ResponseFamily, frozen_response, linearized_response
    from .analysis.margins.loop_transfer import loop_transfer
    from .analysis.margins.margins import LoopMargins, loop_margins
    from .analysis.periodic.harmonics import HarmonicResponse, harmonic_response
    from .analysis.periodic.volterra import GeneralizedResponse, gfrf
    from .controllers.controller import Controller
    from .controllers.observer import Estimator
    from .controllers.table import ExplicitSchedule
    from .design.estimation.estimator import estimator
    from .design.estimation.output_feedback import output_feedback
    from .design.explicit_schedule import explicit_schedule
    from .design.lqr.lqr import jacobian_lqr, lqr
    from .design.mpc.mpc import PredictiveController, mpc
    from .design.placement.place import place
    from .design.state_feedback import state_feedback
    from .export.code import CCode
    from .export.export_c import export_c
    from .simulation.closed_loop import closed_loop
    from .simulation.compare import compare
    from .simulation.comparison import Comparison
else:
    _MODULE_OF = {
        "Controller": ".controllers.controller",
        "Estimator": ".controllers.observer",
        "ExplicitSchedule": ".controllers.table",
        "estimator": ".design.estimation.estimator",
        "output_feedback": ".design.estimation.output_feedback",
        "explicit_schedule": ".design.explicit_schedule",
        "jacobian_lqr": ".design.lqr.lqr",
        "lqr": ".design.lqr.lqr",
        "place": ".design.placement.place",
        "state_feedback": ".design.state_feedback",
        "region_of_attraction": ".analysis.attraction.attraction",
        "RegionOfAttraction": ".analysis.attraction.proved_region",
        "LTIApproximation": ".analysis.constant_input.best_lti",
        "best_lti": ".analysis.constant_input.best_lti",
        "ResponseFamily": ".analysis.family",
        "frozen_response": ".analysis.family",
        "linearized_response": ".analysis.family",
        "loop_transfer": ".analysis.margins.loop_transfer",
        "LoopMargins": ".analysis.margins.margins",
        "loop_margins": ".analysis.margins.margins",
        "HarmonicResponse": ".analysis.periodic.harmonics",
        "harmonic_response": ".analysis.periodic.harmonics",
        "GeneralizedResponse": ".analysis.periodic.volterra",
        "gfrf": ".analysis.periodic.volterra",
        "PredictiveController": ".design.mpc.mpc",
        "mpc": ".design.mpc.mpc",
        "CCode": ".export.code",
        "export_c": ".export.export_c",
        "closed_loop": ".simulation.closed_loop",
        "compare": ".simulation.compare",
        "Comparison": ".simulation.comparison",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(_MODULE_OF[name], __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULE_OF})


__version__ = "0.1.0"

__all__ = [
    "BilinearModel",
    "CCode",
    "Comparison",
    "Controller",
    "DesignError",
    "EquationError",
    "Estimator",
    "ExplicitSchedule",
    "GeneralizedResponse",
    "HarmonicResponse",
    "KoopmanModel",
    "LPVSystem",
    "LTIApproximation",
    "LiftingError",
    "LoopMargins",
    "Modes",
    "PolynomialSystem",
    "PredictiveController",
    "RegionOfAttraction",
    "ResponseFamily",
    "best_lti",
    "closed_loop",
    "compare",
    "estimator",
    "explicit_schedule",
    "export_c",
    "find_equilibrium",
    "frozen_response",
    "gfrf",
    "harmonic_response",
    "jacobian_lqr",
    "lift",
    "linearized_response",
    "loop_margins",
    "loop_transfer",
    "lqr",
    "mpc",
    "output_feedback",
    "place",
    "polysys",
    "region_of_attraction",
    "state_feedback",
]
