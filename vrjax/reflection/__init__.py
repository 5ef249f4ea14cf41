"""Trajectories, angles and profiles."""
