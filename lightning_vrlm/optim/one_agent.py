"""The base of the methods that send no messages."""

from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.state import LikeX, LikeY, State
from lightning_vrlm.rules import Fact, Facts


class Momenta(State):
    move_x: LikeX  # x − x⁻
    move_y: LikeY


class OneAgentMethod(Method):
    """Several agents would each solve a problem of their own, so they are refused."""

    def facts(self) -> Facts:
        return {Fact.ONE_AGENT_METHOD: type(self).__name__}
