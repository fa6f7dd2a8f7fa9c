"""The operator as a function of parameters, A(μ) = Σ θ_q(μ) A_q."""
