"""A projection in plain NumPy, one path at a time, from the manual's words. It shares no code with the package.

It takes the tables of a config, each year's gross returns, and who is alive.
"""

import numpy as np

LAST_AGE = 130


def survival(law, age, later):
    if law is None:
        return np.ones_like(np.asarray(later, float))
    mode, scale = law["mode"], law["scale"]
    return np.exp(np.exp((age - mode) / scale) - np.exp((later - mode) / scale)) * (np.asarray(later) < LAST_AGE)


def tax_on(income, tax, prices):
    """Band by band."""
    edges = np.append(np.array(tax["thresholds"]) / (1 if tax.get("indexed", True) else prices), np.inf)
    return float(np.sum(np.array(tax["rates"]) * np.clip(income - edges[:-1], 0, np.diff(edges))))


def annuity_price(config, age, who=0):
    terms, annuity = np.arange(LAST_AGE + 20), config["annuity"]
    paid = survival(config["mortality"], age, age + terms)
    if partner := config.get("partner"):
        own_age = age + partner["age"] - config["plan"]["entry_age"]
        other = survival(partner["mortality"], own_age, own_age + terms)
        paid = [paid + annuity.get("survivor_share", 0) * other * (1 - paid), paid, other][who]
    return (1 + annuity["loading"]) * np.sum(paid / (1 + annuity["interest"]) ** terms)


def member(config, growths, wanted):
    """The series and the outcomes of one member with one fund, who wants `wanted(age, fund, last)` in retirement."""
    plan, annuity, law = config["plan"], config.get("annuity"), config.get("mortality")
    first, retires = plan["entry_age"], plan["retirement_age"]
    end = plan.get("final_age", retires)
    buys = annuity and annuity.get("age", retires)
    erosion = 1 if not annuity or annuity["indexed"] else 1 + config["inflation"]
    fund, pension, last, rows, at_retirement = plan["initial_wealth"], 0.0, 0.0, [], None
    for age in range(first, end + 1):
        if age == retires:
            at_retirement = fund
        if age == buys:
            fund, pension = fund * (1 - annuity["share"]), fund * annuity["share"] / annuity_price(config, age)
        if age == end:
            break
        salary = config["salary"]["initial"] * (1 + config["salary"]["growth"]) ** (age - first) * (age < retires)
        paid_in = salary * (plan["contribution_rate"] + plan["employer_rate"])
        last = wanted(age, fund, last) if age >= retires else 0.0
        drawn = min(last, fund)
        replacing = pension if annuity and buys > retires else 0.0
        state_pension = plan["state_pension"] * (age >= plan["state_pension_age"])
        short = max(last - drawn - replacing, 0)
        row = {"wealth": fund, "salary": salary, "contribution": paid_in, "income": drawn + pension + state_pension}
        rows.append(row | {"unpaid": short, "ruined": short > 1e-9, "enjoyed": drawn + replacing})
        fund, pension = (fund + paid_in - drawn) * growths[age - first] * (1 - plan["fee"]), pension / erosion
    series = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    later, enjoyed = slice(retires - first, None), series.pop("enjoyed")
    ages, incomes = np.arange(retires, end), series["income"][later]
    if annuity and buys == end:
        ages = np.arange(retires, LAST_AGE)
        beyond = ages[ages >= end]
        for_life = pension / erosion ** (beyond - end) + plan["state_pension"] * (beyond >= plan["state_pension_age"])
        incomes = np.append(incomes, for_life)
    alive = survival(law, retires, ages)
    outcomes = {
        "fund": fund,
        "retirement_fund": at_retirement,
        "money_back": at_retirement / (plan["initial_wealth"] + series["contribution"].sum()),
        "income": alive @ incomes / alive.sum(),
        "lowest_income": incomes[(ages <= end) | (alive >= 0.05)].min(),
        "replacement_ratio": alive @ incomes / alive.sum() / series["salary"][retires - first - 1],
        "surplus": fund - series["unpaid"].sum(),
    }
    if end == retires:
        return series, outcomes, {}
    return series, outcomes, figures(enjoyed[later], series["ruined"][later], alive[: end - retires])


def figures(amounts, ruined, alive):
    """Means over the age at death."""
    dies = alive - np.append(alive[1:], 0)  # after each date
    depths, found = 1 - amounts / amounts[0], []
    for last in range(1, len(amounts) + 1):
        seen = depths[:last]
        found.append(
            [ruined[:last].any(), (np.diff(seen) > 1e-4).any(), seen.max() > 0.3, seen.max(), sum(seen > 1e-4)]
        )
    ruin, *cuts = dies @ np.array(found, float)
    names = ("cut_probability", "deep_cut_probability", "cut_depth", "cut_years")
    return {"success": 1 - ruin} | dict(zip(names, cuts, strict=True))


def household(config, growths, who, decide):
    """The series of a household. `decide(what, least, most)` picks each decision, and `who` is 0 while both live."""
    plan, partner, pots = config["plan"], config.get("partner"), config["accounts"]
    first, inflation, annuity, tax = plan["entry_age"], config["inflation"], config.get("annuity"), config["tax"]
    balances, pension, rows = {name: pot["initial"] for name, pot in pots.items()}, 0.0, []
    for year, date in enumerate(range(first, plan["final_age"])):
        prices, ages = (1 + inflation) ** year, {"member": date, "household": date}
        living = ["member"] if not partner else [["member", "partner"], ["member"], ["partner"]][who[year]]
        jobs = {"member": plan | {"salary": config["salary"]}}
        if partner:
            ages["partner"], jobs["partner"] = partner["age"] + year, partner
        if annuity and year and partner and (who[year - 1], who[year]) == (0, 2):
            pension *= annuity["survivor_share"]
        if annuity and date == annuity["age"]:
            pension = annuity["share"] * balances["pension"] / annuity_price(config, date, who[year] if partner else 0)
            balances["pension"] *= 1 - annuity["share"]
        taxable = dict.fromkeys(living, 0.0)

        def count(person, amount, taxable=taxable, living=living):
            for payer in (payers := [person] if person in living else living):
                taxable[payer] += amount / len(payers)

        def due(flow, ages=ages, living=living, prices=prices):
            person = flow.get("person", "household")
            age, start = ages[person], flow.get("age", 0)
            is_due = age == start if flow.get("once") else start <= age < flow.get("until", 999)
            share = 1 if person in (*living, "household") else flow.get("survivor_share", 0)
            return flow["amount"] * is_due * share / (1 if flow.get("indexed", True) else prices)

        row = dict.fromkeys(["salary", "contribution", "other_income"], 0.0) | {"wealth": sum(balances.values())}
        row |= {f"wealth.{name}": amount for name, amount in balances.items()}
        cash = 0.0
        for person in living:
            job, age = jobs[person], ages[person]
            pay = job["salary"]["initial"] * (1 + job["salary"]["growth"]) ** year * (age < job["retirement_age"])
            state_pension = job["state_pension"] * (age >= job["state_pension_age"])
            row["salary"] += pay
            row["contribution"] += pay * (job["contribution_rate"] + job["employer_rate"])
            row["other_income"] += state_pension
            cash += pay * (1 - job["contribution_rate"])
            count(person, pay * (1 - job["contribution_rate"]) + state_pension)
        for flow in config["incomes"].values():
            row["other_income"] += due(flow)
            count(flow.get("person", "household"), due(flow) * flow.get("taxed", True))
        row["other_income"] += pension
        count("member", pension * pots["pension"]["taxed_share"])
        row["expenses"] = sum(map(due, config["expenses"].values()))
        cash += row["other_income"] - row["expenses"]
        for name in ("pension", "second"):
            pot, age = pots[name], ages[pots[name].get("owner", "member")]
            rates = [
                rate
                for start, rate in zip(pot.get("least_ages", []), pot.get("least_rates", []), strict=True)
                if age >= start
            ]
            most = balances[name] * (age >= pot.get("earliest_age", 0))
            drawn = row[f"withdrawal.{name}"] = decide("withdrawal", balances[name] * ([0, *rates][-1]), most)
            count(pot.get("owner", "member"), drawn * pot.get("taxed_share", pot["tax"] == "withdrawals"))
            balances[name], cash = balances[name] - drawn, cash + drawn
        room = max(pots["pension"]["max_deposit"] - row["contribution"], 0) * (date < plan["retirement_age"])
        deposit = row["deposit.pension"] = decide("deposit", 0, room)
        count("member", -deposit)
        mean = sum(taxable.values()) / len(living)
        row["tax"] = sum(tax_on(mean if tax["split"] else own, tax, prices) for own in taxable.values())
        benefit = config["benefit"]
        lost = max(
            benefit["income_taper"] * (mean - benefit["income_threshold"]),
            benefit["asset_taper"] * (row["wealth"] / len(living) - benefit["asset_threshold"]),
            0,
        )
        row["benefit"] = sum(ages[person] >= benefit["age"] for person in living) * max(benefit["amount"] - lost, 0)
        cash += row["benefit"] - row["tax"] - deposit
        row["spending"] = decide("spending", 0, cash + balances["savings"])
        balances["savings"] += cash - row["spending"]
        balances["pension"] += deposit + row["contribution"]
        growth = growths[year] * (1 - plan["fee"])
        nominal_gain = max(growth * (1 + inflation) - 1, 0) / (1 + inflation)
        balances = {name: x * (growth - pots[name].get("growth_tax", 0) * nominal_gain) for name, x in balances.items()}
        pension /= 1 if not annuity or annuity["indexed"] else 1 + inflation
        rows.append(row)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}, sum(balances.values())
