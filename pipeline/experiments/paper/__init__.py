"""The experiments, figures and claims of section 6 of the SVRG paper (Allen-Zhu and Hazan, 2016).

A panel is one plot of a figure: one data set at one λ or one share of flipped labels. `run.py` runs the panels that
`panels.py` defines, and the experiment of `theory.py`. `claims.py` lists the claims, `findings.py` measures what each
panel says about one, and `evidence.py` turns that into a verdict. `document.py` and `figures.py` write the report.
"""
