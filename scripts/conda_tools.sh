# Finding and calling conda, for the scripts beside this file.

find_conda() { type -P micromamba || type -P mamba || type -P conda; }

# conda_install DIRECTORY PACKAGES...: from conda-forge alone, whatever the user's channels are.
conda_install() {
  local directory=$1
  shift
  # "create" refuses a folder that holds files, such as a log. This marks it as an environment.
  mkdir -p "$directory/conda-meta" && touch "$directory/conda-meta/history"
  "$(find_conda)" install --yes --prefix "$directory" --override-channels --channel conda-forge "$@"
}
