"""The safeguard, which keeps a law from ever costing more than Jacobian LQR."""
