"""Work for libraries that call qpsolvers or CVXPY, none of which is edited.

Each function imports its library, so `install()` or `register()` can come first.
"""

import numpy as np

ARM = """
<mujoco><worldbody>{links}<site name="tip" pos="0 0 0.2"/>{ends}</worldbody></mujoco>
""".format(
    links="".join(
        f'<body pos="0 0 0.2"><joint name="joint{k}" axis="{axis}" range="-70 70"/>'
        '<geom size="0.03"/>'
        for k, axis in enumerate(["0 0 1", "0 1 0", "1 0 0"] * 2 + ["0 1 0"])
    ),
    ends="</body>" * 7,
)


def mink_loop(solver, steps):
    """A seven-joint arm follows a circle, within limits on its joints and their speeds."""
    import mink
    import mujoco

    model = mujoco.MjModel.from_xml_string(ARM)
    configuration = mink.Configuration(model, np.full(7, 0.4))
    tip, posture = mink.FrameTask("tip", "site", 1.0, 0.1), mink.PostureTask(model, 1e-2)
    posture.set_target_from_configuration(configuration)
    speeds = {f"joint{k}": 2.0 for k in range(7)}
    limits = [mink.ConfigurationLimit(model), mink.VelocityLimit(model, speeds)]
    for step in range(steps):
        place = [0.6 * np.cos(0.02 * step), 0.6 * np.sin(0.02 * step), 1.0]
        tip.set_target(mink.SE3.from_translation(np.array(place)))
        velocity = mink.solve_ik(configuration, [tip, posture], 0.01, solver, limits=limits)
        configuration.integrate_inplace(velocity, 0.01)
    return configuration.q


def pink_loop(solver, steps):
    """The same for the sample arm of Pinocchio, which has six joints."""
    import pink
    import pinocchio as pin

    model = pin.buildSampleModelManipulator()
    configuration = pink.Configuration(model, model.createData(), np.full(model.nq, 0.4))
    tip, posture = pink.FrameTask("effector_body", 1.0, 0.1), pink.PostureTask(1e-2)
    posture.set_target_from_configuration(configuration)
    for step in range(steps):
        place = np.array([np.cos(0.02 * step), np.sin(0.02 * step), 1.5])
        tip.set_target(pin.SE3(np.eye(3), place))
        velocity = pink.solve_ik(configuration, [tip, posture], 0.01, solver)
        configuration.integrate_inplace(velocity, 0.01)
    return configuration.q


def pink_humanoid_loop(solver, steps):
    """Pinocchio's sample humanoid (34 degrees of freedom) sways, with its feet and a hand still."""
    import pink
    import pinocchio as pin

    model = pin.buildSampleModelHumanoid()
    configuration = pink.Configuration(model, model.createData(), pin.neutral(model))
    frames = ("chest2_body", "lleg_effector_body", "rleg_effector_body", "larm_effector_body")
    tasks = [*(pink.FrameTask(frame, 1.0, 0.3) for frame in frames), pink.PostureTask(1e-2)]
    for task in tasks:
        task.set_target_from_configuration(configuration)
    rest = tasks[0].transform_target_to_world.copy()
    for step in range(steps):
        sway = 0.1 * np.array([np.sin(0.02 * step), np.sin(0.03 * step), -1.0])
        tasks[0].set_target(pin.SE3(rest.rotation, rest.translation + sway))
        velocity = pink.solve_ik(configuration, tasks, 0.01, solver)
        configuration.integrate_inplace(velocity, 0.01)
    return configuration.q


def qpmpc_plan(solver):
    """A cart is brought to the origin with a limited force."""
    from qpmpc import MPCProblem, solve_mpc

    problem = MPCProblem(
        transition_state_matrix=np.array([[1.0, 0.1], [0.0, 1.0]]),
        transition_input_matrix=np.array([[0.005], [0.1]]),
        ineq_state_matrix=None,
        ineq_input_matrix=np.array([[1.0], [-1.0]]),
        ineq_vector=np.ones(2),
        initial_state=np.array([1.0, 0.0]),
        goal_state=np.zeros(2),
        nb_timesteps=20,
        terminal_cost_weight=1.0,
        stage_state_cost_weight=None,
        stage_input_cost_weight=1e-3,
    )
    return solve_mpc(problem, solver=solver).inputs.ravel()


def daily_returns(days):
    """The twenty stocks that ship with skfolio."""
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().iloc[-days:]


def pypfopt_models(returns):
    """Return a function of the solver's name for each model, which gives the weights."""
    import pypfopt as po

    mu, S = 252 * returns.mean(), 252 * returns.cov()

    def model(kind, data, method, *arguments, penalty=None):
        def weights(solver):
            built = kind(mu, data, solver=solver)
            if penalty:
                built.add_objective(penalty[0], **penalty[1])
            return np.array(list(getattr(built, method)(*arguments).values()))

        return weights

    costs = po.objective_functions.transaction_cost, {"w_prev": np.full(20, 0.05), "k": 0.01}
    ridge = po.objective_functions.L2_reg, {"gamma": 0.1}
    frontier, target = po.EfficientFrontier, mu.quantile(0.7)
    return {
        "least volatility": model(frontier, S, "min_volatility"),
        "Sharpe ratio": model(frontier, S, "max_sharpe"),
        "utility": model(frontier, S, "max_quadratic_utility", 5, penalty=costs),
        "target risk": model(frontier, S, "efficient_risk", 0.25),
        "target return": model(frontier, S, "efficient_return", target, penalty=ridge),
        "semivariance": model(po.EfficientSemivariance, returns, "efficient_return", target),
        "CVaR": model(po.EfficientCVaR, returns, "min_cvar"),
        "CDaR": model(po.EfficientCDaR, returns, "min_cdar"),
    }


def skfolio_models(returns):
    import skfolio.optimization as so
    from skfolio import RiskMeasure as Risk

    def model(kind=so.MeanRisk, **settings):
        return lambda solver: kind(solver=solver, **settings).fit(returns).weights_

    ratio = {"objective_function": so.ObjectiveFunction.MAXIMIZE_RATIO}
    risks = (Risk.VARIANCE, Risk.SEMI_VARIANCE, Risk.STANDARD_DEVIATION, Risk.SEMI_DEVIATION)
    risks += (Risk.CVAR, Risk.CDAR, Risk.MAX_DRAWDOWN, Risk.MEAN_ABSOLUTE_DEVIATION)
    risks += (Risk.WORST_REALIZATION, Risk.ULCER_INDEX)
    return {
        **{f"least {risk.value}": model(risk_measure=risk) for risk in risks},
        **{f"ratio to {risk.value}": model(risk_measure=risk, **ratio) for risk in risks[:6]},
        "costs and a ridge": model(transaction_costs=1e-4, l2_coef=1e-5, max_weights=0.2, **ratio),
        "frontier": model(efficient_frontier_size=10),
        "diversification": model(so.MaximumDiversification),
    }
