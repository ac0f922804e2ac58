"""What the kernel, the supervisor and a worker share for one queue of a network interface."""
