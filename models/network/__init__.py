"""PCR (Personalized Cross-Channel Ranking) and CAR (Context-Aware Refinement) in torch.

The main axes are pages, targets (the items shown), behaviours (the items in the user's history), listed
(the candidates at the top of every channel's list) and embedding. Equation numbers are the MIREC paper's.
"""
