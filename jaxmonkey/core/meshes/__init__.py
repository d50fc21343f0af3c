"""Searches among arrays that are split over devices."""
