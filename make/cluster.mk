.PHONY: images generate e2e

images: ## Build and push the operator and runtime images: make images REGISTRY=registry.example/team
	hack/build-images $(BUILD_FLAGS)

generate: setup ## Rewrite the CRD, the job reference and the dashboards from their sources
	$(VENV)/bin/python -m hack.generate

e2e: setup ## Test on a cluster with nodes: a throwaway one, or E2E_KUBECONFIG with REGISTRY (docs/e2e.md)
	hack/install-tools
	PYTHON=$(VENV)/bin/python hack/e2e
