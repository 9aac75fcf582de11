"""Reproduce the five papers, and write the figures and tables of docs/papers.md."""

from common import main
from jiang_et_al import jiang_et_al
from lin_jiang import lin_jiang
from tornatore_buccellato import tornatore_buccellato
from yang_et_al import yang_et_al
from yang_mao import yang_mao

if __name__ == "__main__":
    main(tornatore_buccellato, jiang_et_al, yang_et_al, yang_mao, lin_jiang)
