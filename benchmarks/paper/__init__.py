"""The paper's experiments.

Tables 6.1 to 6.4 of Xu, Shen and Bai, *Two-sided uniformly randomized GSVD for large-scale discrete
ill-posed problems with Tikhonov regularizations*, measured again. **The paper's values are in parentheses.**
It prints one value for each entry and no seed; its times are from MATLAB on a Ryzen 9 5900HX. The run takes
about 7 minutes.
"""
