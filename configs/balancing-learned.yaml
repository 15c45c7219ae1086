# Decision-focused training on the synthetic city, beside the policy that it starts from.
input: synthetic
policies: [reactive, balance, learned]

policy:
  learned:
    epochs: 2  # 0 feeds the forecast to the layer unchanged
    rollout_steps: 8  # decisions that one gradient looks across
    backend: torch  # diffcp is the slow reference
