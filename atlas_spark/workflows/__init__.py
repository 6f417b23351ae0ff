"""The jobs. Each command is one module, whose function of the same name takes settings and returns an `Outcome`.

`api.py` calls the same steps of the same modules, so a setting does the same in Python as on the command line.
"""
