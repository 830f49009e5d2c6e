"""The consortium's tool: training on tables, between sites or on one machine, and what is published afterwards."""
