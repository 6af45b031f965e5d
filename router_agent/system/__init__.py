"""Privileges and files. This file stays empty: the config helper forks before heavy imports."""
