"""The rules that hold for any place, once it has its figures."""
