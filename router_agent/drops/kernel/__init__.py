"""Counting drops inside the kernel, with a BPF program that needs no compiler."""
