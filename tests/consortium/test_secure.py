"""Keys, who gets in, and collectives along a tree, on loopback."""

import os
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from lightning_vrlm.commands import key
from lightning_vrlm.consortium.secure import backend
from lightning_vrlm.consortium.secure.endpoint import Endpoint, to_listen_on
from lightning_vrlm.consortium.secure.keys import PrivateKey, PublicKey
from lightning_vrlm.consortium.secure.masks import signed_masks
from lightning_vrlm.consortium.secure.relay import Relay
from lightning_vrlm.consortium.secure.tls import MOST_MESSAGE_BYTES, CallError, Peer
from lightning_vrlm.consortium.secure.tree import TreeTransport
from lightning_vrlm.consortium.secure.tunnels import Tunnels
from lightning_vrlm.experiments.runs.launch import free_port
from lightning_vrlm.transport.errors import PeerLostError, PeerTimeoutError
from tests.support import processes
from tests.support.processes import on_processes
from tests.support.threads import key_of, on_teams


def test_a_key_is_made_once_and_only_its_owner_can_read_it(capsys):
    key.main(["a.key"]), key.main(["a.key"])
    first, second = capsys.readouterr().out.splitlines()
    assert first == second and Path("a.key").stat().st_mode & 0o777 == 0o600
    assert PublicKey.parse(f" {first[:60]}\n  {first[60:]}") == PrivateKey.load(Path("a.key")).public
    Path("a.key").chmod(0o644)
    Path("notes.txt").write_text("mine")
    for file, message in (("a.key", "mode 600"), ("notes.txt", "not a key")):
        with pytest.raises(SystemExit):
            key.main([file])
        assert message in capsys.readouterr().err
    assert Path("notes.txt").read_text() == "mine"


def endpoints(stack, names, refusals=None):
    keys = {name: PrivateKey.generate() for name in names}
    peers = {name: Peer(keys[name].public, f"127.0.0.1:{free_port()}") for name in names}
    made = {}
    for name in names:
        others = {other: peer for other, peer in peers.items() if other != name}
        made[name] = Endpoint(
            keys[name], others, lambda who, _, text: who.encode() + text, lambda _, why: refusals.append(why)
        )
        made[name].listen(peers[name].address)
        stack.callback(made[name].close)
    return made, keys, peers


def callers(_):
    with ExitStack() as stack:
        made, keys, peers = endpoints(stack, "abc", refusals := [])
        assert made["a"].call("b", b"?", 10) == b"a?" and made["c"].call("b", b"?", 10) == b"c?"
        unlisted = Endpoint(PrivateKey.generate(), peers, None, None)
        misled = Endpoint(keys["a"], {"b": peers["b"]._replace(address=peers["c"].address)}, None, None)
        for caller in (unlisted, misled):
            with pytest.raises(CallError) as failure:
                caller.call("b", b"?", 10)
            assert "this site's key" in str(failure.value)
        for caller, message in (
            (Endpoint(keys["b"], peers, None, None), b"?"),
            (made["a"], bytes(MOST_MESSAGE_BYTES + 1)),
        ):
            with pytest.raises(CallError):
                caller.call("b", message, 10)
        assert made["a"].call("b", b"!", 10) == b"a!"
    return refusals


def test_only_listed_keys_get_in_each_under_its_own_name():
    own, large = on_processes(2, callers, None)[0]  # gRPC must not start in a process that later forks.
    assert "not another site's" in own and "too large" in large


def collectives(_):
    edges, names = [(0, 3), (1, 3), (1, 2), (3, 4)], "abcde"

    def run(rank):
        links = {other: made[names[rank]].open(names[other], "test") for one, other in edges if one == rank}
        links |= {one: made[names[rank]].accept(names[one], "test", 10) for one, other in edges if other == rank}
        transport, found = TreeTransport(rank, names, edges, links, timedelta(seconds=20)), {}
        for operation in ("sum", "max"):
            transport.all_reduce_(found.setdefault(operation, torch.full((300_000,), rank + 1.0)), operation)
        found["gathered"] = transport.all_gather(torch.tensor([rank, -rank], dtype=torch.bfloat16))
        for source in range(5):
            transport.broadcast_(found.setdefault(source, torch.tensor(rank)), source)
        transport.all_reduce_(torch.zeros(0))
        return found, transport

    with ExitStack() as stack, ThreadPoolExecutor(5) as pool:
        made, *_ = endpoints(stack, names)
        results, transports = zip(*pool.map(run, range(5)), strict=True)
        with pytest.raises(PeerTimeoutError, match="from b"):
            transports[2].for_gossip(timedelta(seconds=0.1)).exchange({}, {1: torch.zeros(1)})
        transports[1].exchange({2: torch.zeros(2)}, {})
        for _ in range(2):  # A message of the wrong size ends the link.
            with pytest.raises(PeerLostError, match="to b"):
                transports[2].exchange({}, {1: torch.zeros(1)})
    return results


def test_collectives_reach_all_over_a_few_links():
    for found in on_processes(2, collectives, None)[0]:
        assert found["sum"].unique().tolist() == [15] and found["max"].unique().tolist() == [5]
        assert torch.stack(found["gathered"]).tolist() == [[rank, -rank] for rank in range(5)]
        assert [found[source].item() for source in range(5)] == [*range(5)]


def relayed(stack, names):
    """Endpoints without addresses, behind two relays."""
    keys = {name: PrivateKey.generate() for name in (*names, "hub", "spare")}
    peers = {name: Peer(keys[name].public, None) for name in names}
    hubs = {name: Peer(keys[name].public, f"127.0.0.1:{free_port()}") for name in ("hub", "spare")}
    passed = Counter()
    relays = [
        Relay(keys[name], peers, hub.address, lambda *_: None, lambda _, size, name=name: passed.update({name: size}))
        for name, hub in hubs.items()
    ]
    made = {}
    for each in relays:
        stack.callback(each.close)
    for name in names:
        tunnels = Tunnels(keys[name], hubs, None, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        others = {other: peer for other, peer in peers.items() if other != name}
        made[name] = Endpoint(keys[name], others, lambda who, _, message: who.encode() + message, print, None, tunnels)
        stack.callback(made[name].close)
        made[name].listen(tunnels.own), tunnels.begin()
        processes.wait_for(lambda tunnels=tunnels: not tunnels.troubles, 20)
    return made, relays, passed, hubs


def through_relays():
    with ExitStack() as stack:
        made, (hub, _), passed, hubs = relayed(stack, "ab")
        message = os.urandom(3 * 2**20)
        assert made["a"].call("b", message, 20) == b"a" + message and list(passed) == ["hub"]
        stranger = Tunnels(PrivateKey.generate(), hubs, None, Path())
        stranger.begin()
        processes.wait_for(lambda: "this site's key" in stranger.troubles["hub"], 20)
        hub.close()
        made["a"].hang_up("b")
        assert made["a"].call("b", b"!", 20) == b"a!" and passed["spare"]


def test_two_sites_without_addresses_talk_through_either_relay_which_takes_no_stranger():
    on_processes(2, in_the_first, through_relays)  # The tunnels' threads end only with their process.


def in_the_first(function):
    return None if processes.rank() else function()


@pytest.mark.parametrize(("signer", "meeting"), [(0, "now"), (1, "earlier")])
def test_a_key_for_the_masks_needs_its_site_s_signature_for_this_meeting(signer, meeting):
    keys = [key_of(0), key_of(1)]

    def agree(team):
        own = (keys[signer], meeting) if team.placement.rank else (keys[0], "now")
        return signed_masks(team, own[0], [key.public for key in keys], own[1])

    assert "without its signature" in str(on_teams(2, agree, raising=False)[0])


@pytest.mark.parametrize(
    ("address", "resolved", "listened"),
    [
        ("north.test:7", "127.0.1.1", "[::]:7"),
        ("north.test:7", "10.0.0.1", "north.test:7"),
        ("localhost:7", "127.0.0.1", "localhost:7"),
        ("127.0.0.1:7", "127.0.0.1", "127.0.0.1:7"),
        ("[::1]:7", "::1", "[::1]:7"),
    ],
)
def test_a_machine_s_own_name_is_not_taken_for_loopback(address, resolved, listened, monkeypatch):
    monkeypatch.setattr("socket.getaddrinfo", lambda *_: [(0, 0, 0, "", (resolved, 0))])
    assert to_listen_on(address) == listened


def starting(_):
    if processes.rank():  # as if torch had renamed what the ban overwrites
        dist.distributed_c10d._tensor_to_object = lambda *_: None
    try:
        backend.start(TreeTransport(0, ["a", "b"], [(0, 1)], {}, timedelta(seconds=1)))
    except ValueError as error:
        return str(error)


def test_a_site_does_not_train_if_the_ban_on_pickles_has_lapsed():
    banned, lapsed = on_processes(2, starting, None)
    assert banned is None and "could unpickle" in lapsed
