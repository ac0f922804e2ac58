"""The entry point of a build process. Builders of earlier releases start it too, so its name is fixed."""

import gc

if __name__ == "__main__":
    gc.set_threshold(100_000, 100, 100)  # the imports and a job make millions of objects, and hardly any cycles
    from appliance.builder.build_process import main

    main()
