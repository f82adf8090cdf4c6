"""How far a run can be trusted, and what to do about a doubt."""
