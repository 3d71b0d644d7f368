package deploy

import (
	"testing"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/conversion"
	"k8s.io/apimachinery/pkg/runtime"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/admission/initializer"
	"k8s.io/apiserver/pkg/admission/plugin/policy/mutating"
	"k8s.io/apiserver/pkg/admission/plugin/policy/validating"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizerfactory"
	"k8s.io/apiserver/pkg/util/compatibility"
	"k8s.io/apiserver/pkg/util/feature"
	"k8s.io/client-go/discovery"
	dynamicfake "k8s.io/client-go/dynamic/fake"
	"k8s.io/client-go/informers"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/kubernetes/fake"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/openapi"
	"k8s.io/client-go/openapi/openapitest"
)

// The namespaces of an apiServer.
const (
	plainNamespace    = "plain"
	labelledNamespace = "labelled"
	baselineNamespace = "baseline"
)

// podScheme converts a Pod to itself, where a real server converts to its internal type.
var podScheme = func() *runtime.Scheme {
	s := runtime.NewScheme()
	utilruntime.Must(corev1.AddToScheme(s))
	utilruntime.Must(s.AddConversionFunc(&corev1.Pod{}, &corev1.Pod{}, func(from, to any, _ conversion.Scope) error {
		*to.(*corev1.Pod) = *from.(*corev1.Pod)
		return nil
	}))
	return s
}()

// apiServer is Kubernetes' own admission plugins, with a chart's policies installed.
type apiServer struct {
	mutating   *mutating.Plugin
	validating *validating.Plugin
}

func newAPIServer(t *testing.T, chart []runtime.Object) *apiServer {
	t.Helper()
	stored := []runtime.Object{
		&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: plainNamespace}},
		&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: labelledNamespace, Labels: map[string]string{"longhaul/inject": "enabled"}}},
		&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: baselineNamespace, Labels: map[string]string{"pod-security.kubernetes.io/enforce": "baseline"}}},
	}
	for _, object := range chart {
		switch o := object.DeepCopyObject().(type) {
		case *admissionv1.MutatingAdmissionPolicy:
			o.Spec.FailurePolicy = new(admissionv1.Fail) // Ignore would hide a faulty expression
			stored = append(stored, withDefaults(o, o.Spec.MatchConstraints))
		case *admissionv1.MutatingAdmissionPolicyBinding:
			stored = append(stored, withDefaults(o, o.Spec.MatchResources))
		case *admissionv1.ValidatingAdmissionPolicy:
			stored = append(stored, withDefaults(o, o.Spec.MatchConstraints))
		case *admissionv1.ValidatingAdmissionPolicyBinding:
			stored = append(stored, withDefaults(o, o.Spec.MatchResources))
		}
	}
	client := fake.NewSimpleClientset(stored...)
	watchers := informers.NewSharedInformerFactory(client, 0)
	plugins := initializer.New(clientWithSchemas{client}, dynamicfake.NewSimpleDynamicClient(scheme.Scheme), watchers,
		authorizerfactory.NewAlwaysDenyAuthorizer(), feature.DefaultFeatureGate, compatibility.DefaultBuildEffectiveVersion(),
		t.Context().Done(), meta.NewDefaultRESTMapper(nil))

	var (
		s   apiServer
		err error
	)
	s.mutating, err = mutating.NewPlugin(nil)
	check(t, err)
	s.validating, err = validating.NewPlugin(nil)
	check(t, err)
	for _, plugin := range []admission.Interface{s.mutating, s.validating} {
		plugins.Initialize(plugin)
		check(t, admission.ValidateInitialization(plugin))
	}
	watchers.Start(t.Context().Done())
	return &s
}

// withDefaults fills in match, a part of object, as storing it would.
func withDefaults(object runtime.Object, match *admissionv1.MatchResources) runtime.Object {
	match.MatchPolicy = new(admissionv1.Equivalent)
	for _, selector := range []**metav1.LabelSelector{&match.NamespaceSelector, &match.ObjectSelector} {
		if *selector == nil {
			*selector = &metav1.LabelSelector{}
		}
	}
	return object
}

// create returns the pod as it would be stored.
func (s *apiServer) create(t *testing.T, namespace string, pod *corev1.Pod) (*corev1.Pod, error) {
	t.Helper()
	pod = pod.DeepCopy()
	pod.Namespace = namespace
	request := admission.NewAttributesRecord(pod, nil, corev1.SchemeGroupVersion.WithKind("Pod"), namespace, pod.Name,
		corev1.SchemeGroupVersion.WithResource("pods"), "", admission.Create, &metav1.CreateOptions{}, false, &user.DefaultInfo{})
	types := admission.NewObjectInterfacesFromScheme(podScheme)
	if err := s.mutating.Admit(t.Context(), request, types); err != nil {
		return nil, err
	}
	return pod, s.validating.Validate(t.Context(), request, types)
}

func (s *apiServer) mustCreate(t *testing.T, namespace string, pod *corev1.Pod) *corev1.Pod {
	t.Helper()
	pod, err := s.create(t, namespace, pod)
	check(t, err)
	return pod
}

// clientWithSchemas adds the OpenAPI documents that the fake client lacks.
type clientWithSchemas struct{ kubernetes.Interface }

func (c clientWithSchemas) Discovery() discovery.DiscoveryInterfaces {
	return discoveryWithSchemas{c.Interface.Discovery()}
}

func (clientWithSchemas) IsWatchListSemanticsUnSupported() bool { return true }

type discoveryWithSchemas struct{ discovery.DiscoveryInterfaces }

func (discoveryWithSchemas) OpenAPIV3() openapi.Client { return openapitest.NewEmbeddedFileClient() }
