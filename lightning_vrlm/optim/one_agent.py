"""The base of the methods that send no messages."""

from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.state import LikeX, LikeY, State
from lightning_vrlm.rules import Fact, Facts


class Momenta(State):
    """The state of a method with momentum: the last move of each iterate."""

    move_x: LikeX  # x − x⁻
    move_y: LikeY


class OneAgentMethod(Method):
    """A method that sends no messages. Several agents are refused, since each would solve a problem of its own."""

    def facts(self) -> Facts:
        return {Fact.ONE_AGENT_METHOD: type(self).__name__}
