"""Small synthetic logs with known click rates, and models trained on them in the test's own process."""

import random

import msgspec
import torch

from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from models.dataset.prepare import prepare
from models.training.calibration import calibrate
from models.training.checkpoint import TrainingSource
from models.training.distillation import distil_light_scorer
from models.training.loop import Recipe
from models.training.run import make_checkpoint, new_trainer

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
    """Pages of six items from the channels goods, clips and ads.

    A user clicks a seen item with probability 0.6 if it has their colour and 0.1 otherwise, and never clicks
    ads. Half of the clicks on goods lead to a purchase at the item's price. The first two slots are always
    seen, and on half of the pages all six are.
    """
    rng = random.Random(seed)
    histories = {}
    pages = []
    for number in range(count):
        user = first_user + rng.randrange(60)
        history = histories.setdefault(user, [])
        offered = {"goods": rng.sample(range(60), 4), "clips": rng.sample(range(60, 90), 2), "ads": [90]}
        channels = {name: LoggedChannel(*logged_items(items)) for name, items in offered.items()}
        page = LoggedPage(f"r{seed}-{number}", 1000 * number, channels, [], f"u{user}")
        page.user_features = raw(likes=COLOURS[user % 3])
        page.history = LoggedItems(*logged_items(history[-8:]))
        slots = [(name, rank) for name, items in offered.items() for rank in range(len(items))]
        depth = rng.choice((2, 6))
        for slot, (name, rank) in enumerate(rng.sample(slots, 6)):
            item = offered[name][rank]
            shown = Shown(name, rank, seen=slot < depth)
            if shown.seen and name != "ads" and rng.random() < (0.6 if item % 3 == user % 3 else 0.1):
                shown.actions = {"click": None}
                history.append(item)
                if name == "goods" and rng.random() < 0.5:
                    shown.actions["purchase"] = item_features(item)["price"]
            page.shown.append(shown)
        pages.append(page)
    return pages


def prepared(pages, folder, **options):
    folder.mkdir(exist_ok=True)
    return prepare(lambda: pages, len(pages), folder, **options)


def trained(pages, folder, *, epochs):
    dataset = prepared(pages, folder)
    trainer = new_trainer(dataset, Recipe(max_epochs=epochs))
    while not trainer.finished:
        trainer.run_epoch()
    checkpoint = make_checkpoint(
        trainer, dataset, TrainingSource(len(pages), 0, {}), calibrate(trainer.best(), dataset)
    )
    checkpoint.light = distil_light_scorer(trainer.best(), dataset)
    return checkpoint


def scrambled(pages, folder):
    """A checkpoint with noise added to every weight. Training leaves many too small to reveal a mistake."""
    checkpoint = trained(pages, folder, epochs=0)
    generator = torch.Generator().manual_seed(0)
    for tensor in (*checkpoint.progress.best.values(), *map(torch.from_numpy, checkpoint.calibration)):
        tensor += 0.5 * torch.randn(tensor.shape, generator=generator) / max(tensor.shape[-1], 8) ** 0.5
    for name, tensor in checkpoint.progress.best.items():
        if name.startswith(("pcr.intra", "pcr.evolution", "pcr.inter_channel")):
            tensor *= 2
    return checkpoint
