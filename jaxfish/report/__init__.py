"""Figures, tables and pages made from a fit."""
