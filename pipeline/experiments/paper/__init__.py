"""Section 6 of Allen-Zhu and Hazan (2016): its experiments, figures and claims."""
