export npm_config_registry="$INDEX/" npm_config_replace_registry_host=always
export npm_config_cache="$TARGET/.scratch/npm" npm_config_update_notifier=false

install() {
    command -v npm >/dev/null || { echo "this host has no npm" && return 1; }
    cp package*.json "$TARGET"
    cd "$TARGET"
    # Native modules build against the host's headers, as they can't download any.
    prefix=$(dirname "$(dirname "$(readlink -f "$(command -v node)")")")
    npm_config_nodedir=$prefix npm install --no-audit --no-fund --no-progress --foreground-scripts
}

list() {
    cat "$TARGET/package-lock.json"
}
