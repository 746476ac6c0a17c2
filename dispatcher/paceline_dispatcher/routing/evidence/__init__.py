"""What goes to the learner and what comes back. Decides which requests are evidence, and when a curve is refuted.

This folder must not know how curves are fitted, or what routing does with them.
"""
