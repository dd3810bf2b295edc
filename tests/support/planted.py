"""Small logs whose truth a reader can see, and models made from them in this process."""

import random

import msgspec
import torch

from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from models.dataset.prepare import prepare
from models.training.calibration import calibrate
from models.training.checkpoint import Source
from models.training.loop import Recipe
from models.training.run import checkpoint_of, new_trainer

COLOURS = ("red", "green", "blue")


def raw(**features):
    return msgspec.Raw(msgspec.json.encode(features))


def item_features(number):
    return {
        "colour": COLOURS[number % 3],
        "price": 1.5 + number,
        "tags": [f"t{number % 4}", f"t{number % 7}"],
    }


def logged_items(numbers):
    return [f"i{n}" for n in numbers], [raw(**item_features(n)) for n in numbers]


def planted_pages(count, *, seed=0, first_user=0):
    """Users click their own colour 6 times in 10 and others once, and never ads. Half of the clicks on
    goods end in a purchase at the item's price. Every user scrolls past slot 1, and half of them to the end.
    """
    draw, histories, pages = random.Random(seed), {}, []
    for number in range(count):
        user = first_user + draw.randrange(60)
        history = histories.setdefault(user, [])
        offered = {"goods": draw.sample(range(60), 4), "clips": draw.sample(range(60, 90), 2), "ads": [90]}
        channels = {name: LoggedChannel(*logged_items(items)) for name, items in offered.items()}
        page = LoggedPage(f"r{seed}-{number}", 1000 * number, channels, [], f"u{user}")
        page.user_features, page.history = (
            raw(likes=COLOURS[user % 3]),
            LoggedItems(*logged_items(history[-8:])),
        )
        slots = [(name, rank) for name, items in offered.items() for rank in range(len(items))]
        depth = draw.choice((2, 6))
        for slot, (name, rank) in enumerate(draw.sample(slots, 6)):
            item, shown = offered[name][rank], Shown(name, rank, seen=slot < depth)
            if shown.seen and name != "ads" and draw.random() < (0.6 if item % 3 == user % 3 else 0.1):
                shown.actions = {"click": None}
                history.append(item)
                if name == "goods" and draw.random() < 0.5:
                    shown.actions["purchase"] = item_features(item)["price"]
            page.shown.append(shown)
        pages.append(page)
    return pages


def prepared(pages, folder, **options):
    folder.mkdir(exist_ok=True)
    return prepare(lambda: pages, len(pages), folder, **options)


def trained(pages, folder, *, epochs):
    dataset = prepared(pages, folder)
    trainer = new_trainer(dataset, Recipe(most_epochs=epochs))
    while not trainer.finished:
        trainer.run_epoch()
    return checkpoint_of(trainer, dataset, Source(len(pages), 0, {}), calibrate(trainer.best(), dataset))


def scrambled(pages, folder):
    """A checkpoint in which every weight matters: training leaves many too small to show a mistake."""
    checkpoint, generator = trained(pages, folder, epochs=0), torch.Generator().manual_seed(0)
    for tensor in (*checkpoint.progress.best.values(), *map(torch.from_numpy, checkpoint.calibration)):
        tensor += 0.5 * torch.randn(tensor.shape, generator=generator) / max(tensor.shape[-1], 8) ** 0.5
    for name, tensor in checkpoint.progress.best.items():
        if name.startswith(("pcr.intra", "pcr.evolution", "pcr.inter_channel")):
            tensor *= 2
    return checkpoint
