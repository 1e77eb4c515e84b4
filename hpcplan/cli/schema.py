import sys

from hpcplan.study.json_schema import json_schema


def main() -> int:
    sys.stdout.write(json_schema())
    return 0
