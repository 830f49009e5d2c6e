"""The agreement on who is present, over seeded orders of calls, losses, restarts and splits."""

import doctest
import math
import random
from itertools import count, permutations

import networkx as nx
import pytest

from lightning_vrlm.consortium.sites import linking
from lightning_vrlm.consortium.sites.presence import Presence, is_majority


class World:
    """Each site has a clock of its own, with any offset and rate. An answer may come late, or never."""

    def __init__(self, seed):
        self.dice, self._lives, self.now = random.Random(seed), count(1), 0.0
        self.size = self.dice.randint(2, 6)
        self.clocks = [(self.dice.uniform(-1e6, 1e6), self.dice.uniform(0.8, 1.25)) for _ in range(self.size)]
        self.views, self.groups, self.late, self.ever = {}, {}, [], {}
        self.dials = set()
        for site in range(self.size):
            self.restart(site)

    def restart(self, site):
        life = next(self._lives)
        self.views[site] = life, Presence(site, life, self.size, 4, self.patience)
        self.groups.pop(site, None)

    def patience(self, sites):
        return 2 if is_majority(sites, self.size, 0) else math.inf

    def clock(self, site):
        return self.clocks[site][0] + self.clocks[site][1] * self.now

    def deliver(self, to, life, sender, its_life, called, records):
        if self.views.get(to, (0,))[0] == life:
            if to not in self.groups:
                self.views[to][1].hear(sender, its_life, called, self.clock(to))
            self.views[to][1].merge(records)

    def step(self, loss):
        self.now += 0.25
        for one, other in self.dice.sample(sorted(self.dials), len(self.dials)):
            if {one, other} <= self.views.keys() and self.dice.random() >= loss:
                (life, view), (its_life, its_view) = self.views[one], self.views[other]
                self.deliver(other, its_life, one, life, False, view.news(its_view.versions()))
                self.late.append((one, life, other, its_life, True, its_view.news(view.versions())))
        self.dice.shuffle(self.late)
        while self.late and self.dice.random() >= loss / 4:
            self.deliver(*self.late.pop())
        for site, (life, view) in list(self.views.items()):
            if site not in self.groups:
                if group := view.advance(self.clock(site)):
                    assert (site, life) in group.members
                    self.groups[site] = group
            elif not view.stands(self.groups[site]):
                self.restart(site)

    def training(self):
        """The groups whose links could all open."""
        chosen = {group.digest: group for group in self.groups.values()}.values()
        return [group for group in chosen if all(self.groups.get(site) == group for site, _ in group.members)]


@pytest.mark.parametrize("seed", range(150))
def test_at_most_one_group_trains_and_a_quiet_majority_always_forms_one(seed):
    world = World(seed)
    dice, pairs = world.dice, list(permutations(range(world.size), 2))
    for _ in range(6):
        side = [dice.random() < 0.75 for _ in range(world.size)]
        world.dials = {(one, other) for one, other in pairs if side[one] == side[other] and dice.random() < 0.7}
        for _ in range(dice.randint(1, 30)):
            if (event := dice.random()) < 0.08:
                world.restart(dice.randrange(world.size))
            elif event < 0.1:
                world.views.pop(site := dice.randrange(world.size), None), world.groups.pop(site, None)
            world.step(loss=0.3)
            assert len(world.training()) <= 1
    for site in list(world.groups):  # Their links time out, or they stop to take others in.
        world.restart(site)
    graph = nx.Graph(list(world.dials)).subgraph(world.views).copy()
    graph.add_nodes_from(world.views)
    able = [part for part in nx.connected_components(graph) if is_majority(part, world.size, 0)]
    for turn in range(160):
        world.step(loss=0)
        if turn == 80:
            for site in list(world.groups):
                world.restart(site)
    assert [{site for site, _ in group.members} for group in world.training()] == able
    assert all(set(group.dials) <= world.dials for group in world.training())


def test_of_two_halves_only_the_first_site_s_is_a_majority():
    assert is_majority("ab", 4, "a") and not is_majority("cd", 4, "a") and is_majority("bcd", 4, "a")
    assert not is_majority("a", 3, "a")


def test_a_graph_goes_round_links_that_cannot_exist():
    assert doctest.testmod(linking) == (0, 2)
