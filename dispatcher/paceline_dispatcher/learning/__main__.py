"""The learner's process."""

from paceline_dispatcher.learning.learner import Learner
from paceline_dispatcher.planning.process import answer_all

answer_all(lambda: Learner().learn)
