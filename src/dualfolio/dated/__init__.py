"""The engine for trading on dates. docs/dated-method.md has its mathematics. Read in this order:

problem, state     the dates, and what is known and done on each
step               one period of wealth
law, dual          one period of the dual process, made admissible whatever a policy asks for
variates, sampler  samples of both bounds, for the certificate
decision, marginal_value, policy
                   how a network's marginal value becomes spending, a trade and a dual control
features           costs, income and spending: what each adds to all of the above
advice             what is done with a solved policy
"""
