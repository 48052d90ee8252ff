"""Open dashboards for `benchmarks.home`, without the browsers: python -m benchmarks.dashboards URL N"""

import asyncio
import random
import sys

import aiohttp

# What each page asks for besides api/now, and every how many seconds.
PAGES = ({"activation": 1, "reserves": 2}, {"plan": 3}, {})


async def keep_asking(session: aiohttp.ClientSession, name: str, every_s: float) -> None:
    tag = ""
    while True:
        async with session.get(f"api/{name}", headers={"If-None-Match": tag}) as response:
            await response.read()
            tag = response.headers["ETag"]
        await asyncio.sleep(every_s)


async def dashboard(url: str, page: dict[str, int]) -> None:
    await asyncio.sleep(random.random())
    async with aiohttp.ClientSession(url, raise_for_status=True, auto_decompress=False) as session:
        for path in ("", "static/app.js", "api/site", "static/plotly.min.js"):
            await (await session.get(path)).read()
        await asyncio.gather(*(keep_asking(session, *wanted) for wanted in {"now": 1, **page}.items()))


async def main(url: str, count: int) -> None:
    await asyncio.gather(*(dashboard(url, PAGES[number % len(PAGES)]) for number in range(count)))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
