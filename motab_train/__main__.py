from motab_train.commands.cli import run

run()
