"""The slow loop: from estimates to a plan and its prediction."""
