"""Demand models: how many trips are made between zones, at given skims. One model a file."""
