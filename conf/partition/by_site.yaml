# Each site of `data=tables` is an agent.
name: by_site
