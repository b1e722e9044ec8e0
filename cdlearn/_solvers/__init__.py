"""The outer loops, which drive the kernels and decide when to stop."""
