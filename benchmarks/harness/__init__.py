"""Starts, meters and checks the programs under test."""
