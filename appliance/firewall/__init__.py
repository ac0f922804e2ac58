"""The process that fills the kernel's sets. It alone keeps CAP_NET_ADMIN."""
