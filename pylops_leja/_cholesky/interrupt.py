"""Keep Ctrl-C working during a long call into compiled code."""

import threading
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def interruptibly(work: Callable[[], T], seconds: float) -> T:
    """Return ``work()``, which releases the GIL and should take about `seconds`.

    Long work runs on a thread, so that this one can answer signals. An interrupt abandons that
    thread, which ends when `work` does or with the process.
    """
    if seconds < 0.05:
        return work()
    outcome: dict[str, Any] = {}
    done = threading.Event()

    def run() -> None:
        try:
            outcome["value"] = work()
        except BaseException as error:
            # SuperLU frees its memory only on the thread that allocated it.
            traceback.clear_frames(error.__traceback__)
            outcome["error"] = error
        finally:
            done.set()

    threading.Thread(target=run, name="pylops-leja-cholesky", daemon=True).start()
    while not done.wait(0.1):
        pass
    if "error" in outcome:
        raise outcome.pop("error")
    return outcome["value"]
