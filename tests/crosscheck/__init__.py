"""An independent judge of costs, bounds, plans and prices; see docs/evidence.md.

Only `product.py` imports pypsa_learning. The rest follows docs/formulation.md.
"""
