"""The sets of parameters that manifolds are defined on."""
