"""The main job: the best rule for a member whose salary cannot be hedged, and what the usual rules cost."""

import jax

import pensionjax as pj

jax.config.update("jax_enable_x64", True)
pj.use_cache()

study = pj.load_config("cairns_vasicek", {"salary.unhedgeable_volatility": 0.05})
print(f"{study.title}, with 5% of unhedgeable salary risk\n\nCertainty-equivalent pension, as a share of final salary")
best = pj.solve(study.model, pj.Grid())
print(f"  on a grid           {best.certainty_equivalent:.5f} ± {best.error:.5f}", flush=True)
fit = pj.solve(study.model, pj.GradientAscent())
gap = 1 - fit.certainty_equivalent / best.certainty_equivalent
print(f"  by gradient ascent  {fit.certainty_equivalent:.5f} ± {fit.error:.5f}  ({gap:.2%} below the grid)")

print("\nThe best weights today\n  fund/salary    bond   stock")
for wealth, (bond, stock) in zip(
    (1, 5), pj.accumulation.weights(study.model, best.rule, time=0, wealth=[1, 5]), strict=True
):
    print(f"  {wealth:11}  {bond:6.1%}  {stock:6.1%}")

print("\nThe rise in contributions that each usual rule needs to match the best")
words = {
    "S": "constant weights, salary and annuity hedged",
    "M": "constant weights, Merton's",
    "B-10": "stock, then into bonds over 10 years",
    "B-5": "stock, then into bonds over 5 years",
    "A-10": "stock, then into cash over 10 years",
    "A-5": "stock, then into cash over 5 years",
}
for name, strategy in study.strategies.items():
    print(f"  {name:5} {pj.cost(study.model, strategy, optimum=best).percent:5.1f}%  {words[name]}", flush=True)
