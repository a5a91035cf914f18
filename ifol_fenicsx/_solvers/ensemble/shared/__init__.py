"""The engine's method for large meshes: one preconditioner for all samples, and no other matrix.

Each sample's Jacobian is applied by its kernels, inside GMRES. The preconditioner is made from the
Jacobian of one typical sample, so each of its numbers is loaded once for all the lanes.
"""
