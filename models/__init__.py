"""The ranking model: preparing its training data, the network, training and evaluation.

The model has two stages, both from the MIREC paper. PCR (Personalized Cross-Channel Ranking) scores every
candidate once per request. CAR (Context-Aware Refinement) corrects those scores at each slot of the page.

Terms used throughout:

    viewer      the user behind a request together with the situation: the context and the hour of the day
    target      an item being scored, which in training is an item that was shown
    behaviour   an item in the user's history
    earlier     the items on the session's previous page
    effects     see `mirec.features.effects`
"""
