"""Gadgetron's stock gadgets, under their own class and property names, as adapters over our numerics."""
