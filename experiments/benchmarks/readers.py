"""Times the reading of a quarter of a million members and of a million, each in a fresh process."""

import datetime
import multiprocessing
import random
import tempfile
import time
from pathlib import Path

import jax
from timing import peak_gigabytes

import pensionjax as pj

SIZES = (250_000, 1_000_000)
MOST_GROWTH = 1.25


def write_members(path: Path, count: int) -> None:
    """A made-up list with names, dates of birth, money and percentages, as a scheme would export it."""
    generator, eldest = random.Random(0), datetime.date(1966, 1, 1)
    with path.open("w", encoding="utf-8") as file:
        file.write("Member,Surname,Date of birth,Retirement age,Fund value,Salary,Contribution rate\n")
        for number in range(count):
            born = eldest + datetime.timedelta(generator.randrange(14_000))
            surname, retires = generator.choice(["Page", "Moss", "Sum"]), generator.choice([60, 65, 67])
            fund, salary = generator.uniform(0, 500_000), generator.randrange(15_000, 150_000)
            file.write(f'#M{number},{surname},{born:%d/%m/%Y},{retires},"£{fund:,.2f}",{salary},{number % 12 + 3}%\n')


def read(path: Path) -> tuple[int, float, float]:
    """The members read, the CPU seconds, and the rise in the process's peak memory in GB."""
    jax.config.update("jax_enable_x64", True)
    jax.numpy.zeros(1).block_until_ready()
    memory, start = peak_gigabytes(), time.process_time()
    members = pj.io.read_members(path, valuation_date="2025-03-31", defaults={"risk_aversion": 4})
    return len(members), time.process_time() - start, peak_gigabytes() - memory


def main() -> None:
    """Print each size's figures, and how those for one member change."""
    each = []
    with tempfile.TemporaryDirectory() as folder:
        for size in SIZES:
            path = Path(folder) / "members.csv"
            write_members(path, size)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                count, seconds, gigabytes = pool.apply(read, (path,))
            megabytes = path.stat().st_size / 1e6
            print(f"{count:,} of {size:,} members, {megabytes:.0f} MB: {seconds:.1f} s, {gigabytes:.2f} GB")
            each.append((seconds / size, gigabytes / size))
    time_growth, memory_growth = (large / small for small, large in zip(*each, strict=True))
    print(f"For each member: time ×{time_growth:.2f}, memory ×{memory_growth:.2f} (target: at most ×{MOST_GROWTH})")


if __name__ == "__main__":
    main()
