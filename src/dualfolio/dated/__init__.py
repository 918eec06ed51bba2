"""The engine for trading on dates. docs/dated-method.md has its mathematics. Read in this order:

problem, state     the dates, and what is known and done on each
payouts            what money that leaves the plan is worth
step               one period of wealth
law, dual          one period of the dual process, made admissible whatever a policy asks for
sampling           samples of both bounds, for the certificate
decision, marginal_value, policy
                   how a network's marginal value becomes spending, a trade and a dual control
features           costs, income, spending and the rest: what each adds to all of the above
advice             what is done with a solved policy
"""
