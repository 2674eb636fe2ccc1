# Whatever source a Gemfile names, Bundler asks the mirror.
export BUNDLE_MIRROR__ALL="$INDEX/" BUNDLE_JOBS=2 GEM_HOME="$TARGET" BUNDLE_SILENCE_ROOT_WARNING=1

install() {
    command -v bundle >/dev/null || { echo "this host has no Bundler" && return 1; }
    bundle install
}

list() {
    cat Gemfile.lock
}
