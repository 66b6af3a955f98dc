"""A Celery application. Run as a script, it sends work and prints the results."""

import os

from celery import Celery, chord

app = Celery("celery_tasks", broker=os.environ["STORE_URL"], backend=os.environ["STORE_URL"])


@app.task(name="square")
def square(number):
    return number * number


@app.task(name="total")
def total(numbers):
    return sum(numbers)


if __name__ == "__main__":
    print(chord(square.s(number) for number in range(10))(total.s()).get(timeout=100))
    print(square.apply_async([3], countdown=0.1).get(timeout=100))
    print(len(app.control.ping(timeout=100, limit=1)))  # Control messages go by pub/sub.
