"""`vrlm-site`: each site trains on its own machine, and the run goes on if a site is lost.

The `supervisor` reads the `plan` and the `site_data`, and checks the site's `consent`. It then runs one `attempt` after
another, each in a fork, since gRPC does not survive a fork and so must start after it. An attempt has these stages:

1. `meeting` calls the other sites until they agree on who is present. `presence` is that agreement, with no network or
   clock in it.
2. `linking` opens the group's links, which become torch's default process group.
3. `regrouping` chooses the save to go on from, and hands it to newcomers.
4. `deployment` runs the job with one agent here, until it ends, another site arrives or a `PeerError` is raised.
5. `ending` has the members confirm one result. A site that has missed the end gets it by `handing_over`.

If a site is killed, hangs, is cut off or fails, the others meet again and go on from their newest common save. If a
site is asked to stop, or one returns or starts late, all save first and lose no step. If the network splits, only a
part with `min_sites` and a majority trains, so there are never two models. No clocks need to agree.

`site_record` and `spending` outlast the attempts, and `stepping_aside` protects a lost site's gradients. `audit`
records what has left a site, and `preview` shows what would. `relaying` is the command of a relay.
"""
