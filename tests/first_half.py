"""A run that stops at the warped epochs, for tests of what it does not make twice."""

from nn2.pipeline import gather_inputs, prepare_fields
from nn2.steps.inheritance import load_inheritance, store_inheritance


def prepare_and_keep(images, context):
    fields, inherited = prepare_fields(gather_inputs([images], context), load_inheritance(context.store), context)
    store_inheritance(inherited, context)
    return fields
