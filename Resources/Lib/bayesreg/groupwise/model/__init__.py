"""The variational auto-encoder of Bayesian groupwise registration, in 2D and 3D."""
