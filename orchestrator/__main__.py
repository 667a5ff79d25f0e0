from orchestrator.cli import program

raise SystemExit(program())
