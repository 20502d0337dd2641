"""Domains of parameters, and the geometric transforms that parameters stand for."""
