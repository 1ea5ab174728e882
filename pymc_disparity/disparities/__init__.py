"""How far a model density is from an estimated one. A new disparity is one record in ``KINDS``."""
