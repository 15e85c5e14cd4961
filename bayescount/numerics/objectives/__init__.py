"""What a search maximises: a function of θ with its gradient and Hessian, on a parameter space."""
